import io
import tempfile
import unittest
import zipfile
from pathlib import Path

import twigcast


class MessagesTest(unittest.TestCase):
    def test_headers_and_the_source_are_seen(self):
        xpaths = {"eu": "/d[header('region') = 'eu' and source() = 'till']", "leak": "header('cookie')"}
        routes, about = twigcast.Filter(xpaths), {"headers": {"Region": "eu", "Cookie": "secret"}, "source": "till"}
        self.assertEqual(routes.match("<d/>", **about).ids, ["eu"])
        self.assertEqual(routes.match("<d/>").ids, [])
        self.assertTrue(routes.explain("eu", b"<d/>", **about).matches)

    def test_a_zip_is_scanned_member_by_member(self):
        routes = twigcast.Filter({"d": "/d[contains(source(), 'a.xml')]"})
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "all.zip")
            with zipfile.ZipFile(path, "w") as archive:
                for name, text in [("a.xml", "<m>&lt;d/></m>"), ("b.xml", "<m/>"), ("c.txt", "<m>&lt;d/></m>")]:
                    archive.writestr(name, text)
            for source in [path, io.BytesIO(path.read_bytes())]:
                errors = []
                found = [(one.member, one.document) for one in routes.scan(source, unwrap="/m", on_error=errors.append)]
                self.assertEqual(found, [("a.xml", b"<d/>")])
                self.assertEqual([str(error).split(":")[0] for error in errors], ["b.xml"])
            self.assertEqual([one.member for one in routes.scan(path, include=["*.txt"])], ["c.txt"])

    def test_a_record_keeps_its_ancestors_only_if_asked(self):
        routes, dump = twigcast.Filter({"b": "/e[h = 7]/i"}), b"<e><h>7</h><i/></e>"
        self.assertEqual([one.ids for one in routes.scan(io.BytesIO(dump), split="/e/i", keep=["/e/h"])], [["b"]])
        with self.assertWarnsRegex(twigcast.XPathWarning, "keep-ancestors"):
            self.assertEqual([one.ids for one in routes.scan(io.BytesIO(dump), split="/e/i")], [[]])
