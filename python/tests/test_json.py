import io
import pickle
import unittest

import twigcast


class JsonTest(unittest.TestCase):
    def test_the_first_character_tells_the_format(self):
        routes = twigcast.Filter({"large": "/delta > 100"})
        for document in ['{"delta": 250}', b' {"delta": 2e2}', "<delta>101</delta>"]:
            self.assertEqual(routes.match(document).ids, ["large"])
        self.assertFalse(routes.match('{"delta": 1}'))
        self.assertTrue(routes.explain("large", '{"delta": 250}').matches)

    def test_a_format_can_be_forced(self):
        routes = pickle.loads(pickle.dumps(twigcast.Filter({"five": ". = 5"}, format="json")))
        self.assertEqual(routes.match("5").ids, ["five"])
        self.assertEqual(routes.match("<a>5</a>", format="auto").ids, ["five"])
        with self.assertRaisesRegex(twigcast.DocumentError, "expected JSON"):
            routes.match("<a>5</a>")
        with self.assertRaisesRegex(ValueError, "auto, xml or json"):
            twigcast.Filter(format="yaml")

    def test_a_selected_value_keeps_its_type_and_digits(self):
        routes = twigcast.Filter()
        routes.add("all", "v", select="json")
        found = routes.match('{"v": [18446744073709551617, "7", null, {"a": [true]}]}')
        self.assertEqual(found.selected["all"], [18446744073709551617, "7", None, {"a": [True]}])

    def test_a_scan_splits_and_repairs(self):
        routes = twigcast.Filter({"put": "/name = 'Put'"})
        dump = io.BytesIO(b'{"Records": [{"name": "Get"}, {"name": \'Put\',}]}')
        found = [it.document for it in routes.scan(dump, split="/Records", lenient=True)]
        self.assertEqual(found, [None, b'{"name": "Put"}'])
