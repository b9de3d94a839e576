import doctest
import pickle
import subprocess
import sys
import threading
import warnings
from pathlib import Path

import pytest

import twigcast

ROOT = Path(__file__).parents[2]
ORDER = b"<order rush='1'><total>1276</total></order>"


def test_subscriptions_are_added_replaced_and_removed():
    alerts = twigcast.Filter({"large": "/order[total > 1000]"}, namespaces={}, version="1.0")
    alerts.add("rush", "/order[@rush]/total", select="text")
    found = alerts.match(ORDER)
    assert (found.ids, found.selected, found.failed) == (["large", "rush"], {"rush": ["1276"]}, {})
    assert "rush" in found and len(alerts) == 2
    alerts.add("large", "/order[total > 2000]")
    assert [alerts.remove("rush"), alerts.remove("rush")] == [True, False]
    assert not alerts.match(ORDER)
    assert found.ids == ["large", "rush"]


def test_variables_are_values_and_never_xpath(tmp_path):
    hostile = "x' or '1' = '1"
    alerts = twigcast.Filter({"rush": "/order[@rush = $rush]"}, variables={"rush": hostile})
    alerts.add("listed", "/order[total = $totals][total > $least]", variables={"totals": {"1276", "5"}, "least": 9.5})
    assert alerts.match(ORDER).ids == ["listed"]
    assert alerts.match(f'<order rush="{hostile}"/>').ids == ["rush"]
    assert twigcast.explain("/order[total = $n]", ORDER, variables={"n": 1276}).matches
    (tmp_path / "s.xpath").write_text("big: /order[total > $n]")
    assert twigcast.Filter.load(tmp_path / "s.xpath", variables={"n": 5}).match(ORDER).ids == ["big"]
    with pytest.raises(twigcast.XPathError, match=r"\$n"):
        alerts.add("none", "/order[total > $n]")
    with pytest.raises((TypeError, ValueError), match="variable"):
        alerts.add("odd", "/order[total > $n]", variables={"n": None})


def test_a_str_is_text_whatever_encoding_it_declares():
    alerts = twigcast.Filter({"e": "/a[. = 'é']"})
    text = "<?xml version='1.0' encoding='latin1'?><a>é</a>"
    latin = text.encode("latin1")
    for document in [text, latin, bytearray(latin), memoryview(latin), text.replace("latin1", "UTF-16")]:
        assert alerts.match(document).ids == ["e"]
    assert alerts.explain("e", text).matches
    with pytest.raises(TypeError, match="bytes or str"):
        alerts.match(7)


def test_errors_have_a_line_and_a_column():
    with pytest.raises(twigcast.XPathError, match="bad") as refused:
        twigcast.Filter({"bad": "/a[b ="})
    assert (refused.value.line, refused.value.column) == (1, 7)
    with pytest.raises(twigcast.DocumentError) as malformed:
        twigcast.Filter().match("<a>\n  <b></a>")
    assert (malformed.value.line, malformed.value.column) == (2, 6)
    assert issubclass(twigcast.XPathError, ValueError) and issubclass(twigcast.DocumentError, ValueError)


@pytest.mark.parametrize("options", [{"version": "2"}, {"limits": {"depth": 1}}])
def test_unknown_settings_are_refused(options):
    with pytest.raises(ValueError):
        twigcast.Filter(**options)


def test_limits_namespaces_and_repairs_apply():
    alerts = twigcast.Filter({"t": "/feed/a:t"}, {"": "urn:f", "a": "urn:a"}, lenient=True, limits={"max_depth": 2})
    found = alerts.match("<feed xmlns='urn:f'><t xmlns='urn:a'>R&D</t></feed>")
    assert found.ids == ["t"] and "&" in found.repairs
    with pytest.raises(twigcast.DocumentError, match="max-depth"):
        alerts.match("<a><b><c/></b></a>")


def test_xpath_3_1_selects_json_and_reports_its_errors():
    alerts = twigcast.Filter({"date": "/order[xs:date(total)]"}, version="3.1")
    alerts.add("summary", "/order ! map { 'total': number(total), 'rush': exists(@rush) }", select="json")
    found = alerts.match(ORDER)
    assert found.selected == {"summary": [{"total": 1276, "rush": True}]}
    assert found.failed["date"].startswith("FORG0001")


def test_a_comparison_that_never_holds_is_warned_of():
    with pytest.warns(twigcast.XPathWarning, match="never holds"):
        alerts = twigcast.Filter({"due": "/a[due > '2026-01-01']"})
    with warnings.catch_warnings(), pytest.raises(twigcast.XPathWarning):
        warnings.simplefilter("error")
        alerts.add("paid", "/a[paid = false()]")
    assert "paid" not in alerts


def test_files_are_loaded_and_their_errors_placed(tmp_path):
    alerts = twigcast.Filter.load(ROOT / "subscriptions")
    assert "order-unpaid" in alerts.match((ROOT / "examples/documents/order-1002.xml").read_bytes())
    (tmp_path / "bad.xpath").write_text("one: /a\ntwo: /a[\n")
    with pytest.raises(twigcast.XPathError) as refused:
        twigcast.Filter.load(tmp_path / "bad.xpath")
    assert refused.value.line == 2
    with pytest.raises(FileNotFoundError):
        twigcast.Filter.load(tmp_path / "missing.xpath")


def test_explain_says_where_a_document_stops_matching():
    explained = twigcast.explain("/order[sum(total) > 5000]/total", ORDER)
    assert (explained.plan, explained.matches) == ("twig", False)
    assert explained.stages[:2] == [("/order", 1), ("/order[sum(total) > 5000]", 0)]
    assert "sum(total)" in explained.shared[0] and "stops here" in str(explained)
    assert twigcast.explain("/a").matches is None
    with pytest.raises(KeyError):
        twigcast.Filter().explain("missing")


def test_threads_share_a_filter_while_it_changes():
    alerts = twigcast.Filter({f"n{n}": f"/d[@n = {n}]" for n in range(4)})
    answers = {}

    def work(n):
        answers[n] = {tuple(alerts.match(f"<d n='{n}'/>").ids) for _ in range(500)}

    threads = [threading.Thread(target=work, args=[n]) for n in range(4)]
    for thread in threads:
        thread.start()
    for n in range(200):
        alerts.add(f"other{n % 20}", f"/e[@n = {n}]")
    for thread in threads:
        thread.join()
    assert answers == {n: {(f"n{n}",)} for n in range(4)}


def test_matching_releases_the_gil():
    """With switching off, the other thread can only run if the GIL is given up."""
    alerts, document, go, ran = twigcast.Filter({"a": "//b"}), "<a>" + "<b/>" * 50_000 + "</a>", threading.Event(), []
    other = threading.Thread(target=lambda: go.wait() and ran.append(True))
    other.start()
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1000)
    try:
        go.set()
        assert any(alerts.match(document) and ran for _ in range(200))
    finally:
        sys.setswitchinterval(interval)
        other.join()


def test_the_examples_give_what_they_say():
    assert doctest.testmod(twigcast) == (0, 2)
    printed = subprocess.check_output([sys.executable, ROOT / "examples/alerts.py"], text=True)
    assert printed == "['large', 'rush'] {'rush': ['1276']}\n"


def test_a_filter_can_be_pickled():
    first = twigcast.Filter({"a": "/p:d[@n = $n]"}, {"p": "urn:p"}, limits={"max_depth": 2}, variables={"n": 1})
    first.add("b", "/*/@n + $step", select="json", version="3.1", variables={"step": 2})
    copy = pickle.loads(pickle.dumps(first))
    copy.add("c", "/p:d[$n]")
    matches = copy.match("<d xmlns='urn:p' n='1'/>")
    assert (matches.ids, matches.selected) == (["a", "b", "c"], {"b": [3]})
    with pytest.raises(twigcast.DocumentError):
        copy.match("<a><b><c/></b></a>")


def test_a_group_has_one_winner_and_a_key_counts_once():
    rules = twigcast.Filter()
    rules.add("any", "/d", group="route")
    rules.add("large", "/d[. > 5]", group="route", priority=1, key="/d/@k", once_per="1h")
    rules.add("off", "/d", enabled=False)
    for each in (pickle.loads(pickle.dumps(rules)), rules):
        first = each.match("<d k='a'>9</d>")
        assert (first.ids, first.overruled) == (["large"], {"any": "large"})
        assert [each.match(f"<d k='a'>{n}</d>").ids for n in (8, 1)] == [[], ["any"]]


def test_snippets_show_where_words_were_found():
    alerts = twigcast.Filter()
    alerts.add("a", "words(/d, $q)", select="snippets", variables={"q": "rugen"})
    assert alerts.match("<d>off Rügen.</d>").selected == {"a": [{"before": "off ", "match": "Rügen", "after": "."}]}
