import bz2
import contextlib
import gzip
import io
import lzma
import os
import signal
import subprocess
import sys

import pytest

import twigcast

ALERTS = twigcast.Filter({"odd": "/order[@n mod 2 = 1]"})


def orders(count):
    return [f'<order n="{n}">{"x" * 200}</order>'.encode() for n in range(count)]


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
def test_a_dump_is_unpacked_and_split(tmp_path, pack):
    path = tmp_path / "dump"
    path.write_bytes(pack(b"<orders>" + b"".join(orders(3000)) + b"</orders>"))
    with path.open("rb") as file:
        for source in [path, str(path), file]:
            answers = list(ALERTS.scan(source, split="/orders/order"))
            assert len(answers) == 3000
            assert [found.document for found in answers if found] == orders(3000)[1::2]
        assert not file.closed


def test_a_faulty_line_costs_only_itself():
    log = b"<order n='1'/>\n<order\n12:00 INFO <order n='3'/>\n"
    scan = ALERTS.scan(io.BytesIO(log), lines=True, lenient=True)
    assert next(scan).ids == ["odd"]
    with pytest.raises(twigcast.DocumentError) as faulty:
        next(scan)
    assert faulty.value.line == 2
    assert [found.ids for found in scan] == [["odd"]]

    errors = []
    assert len(list(ALERTS.scan(io.BytesIO(log), lines=True, on_error=errors.append))) == 1
    assert [error.line for error in errors] == [2, 3]


def test_a_pipe_is_answered_before_it_ends():
    reading, writing = os.pipe()
    with open(reading, "rb") as source, open(writing, "wb", buffering=0) as sink:
        scan = ALERTS.scan(source, concat=True)
        for n in (1, 2):
            sink.write(f"<order n='{n}'/>\n".encode())
            assert bool(next(scan)) == (n == 1)


def test_wrong_sources_and_failing_reads_are_raised_as_they_are(tmp_path):
    class Failing:
        def read(self, size):
            raise ConnectionResetError

    with pytest.raises(ConnectionResetError):
        next(ALERTS.scan(Failing()))
    with pytest.raises(FileNotFoundError):
        ALERTS.scan(tmp_path / "missing")
    with pytest.raises(TypeError, match="binary"):
        next(ALERTS.scan(io.StringIO("<a/>")))
    with pytest.raises(TypeError, match="BytesIO"):
        ALERTS.scan(b"<a/>")
    with pytest.raises(twigcast.XPathError):
        ALERTS.scan(io.BytesIO(), split="/a[1]")


def test_ctrl_c_stops_a_scan_inside_one_endless_document():
    program = """
import signal, sys, twigcast
# A process that was started in the background inherits that SIGINT is ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)
scan = twigcast.Filter({"a": "//b"}).scan(sys.stdin.buffer)
print(flush=True)
list(scan)
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program], bufsize=0, **pipes) as child:
        child.stdout.readline()
        child.stdin.write(b"<a>" + b"<c/>" * 100_000)
        # Python itself misses a signal that comes just before a read blocks.
        for _ in range(24):
            child.send_signal(signal.SIGINT)
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.wait(timeout=5)
                break
        assert child.returncode is not None
        assert b"KeyboardInterrupt" in child.stderr.read()


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lambda dump: gzip.compress(lzma.compress(dump))])
def test_a_dump_gives_the_documents_that_it_gives_the_program(pack):
    dump = b"<?xml version='1.0' encoding='ISO-8859-1'?><all><d>caf\xe9 R&D</d><d>a&nbsp;<![CDATA[<b>]]></d></all>"
    texts = twigcast.Filter({"first": "/d[. = 'café R&D']", "second": "/d[. = 'a\u00a0<b>']"})
    answers = texts.scan(io.BytesIO(pack(dump)), split="/all/d", lenient=True)
    assert [found.ids for found in answers] == [["first"], ["second"]]


def test_a_read_of_its_own_is_not_bypassed():
    class Upper(io.BytesIO):
        def read(self, size=-1):
            return super().read(size).upper()

    assert [found.ids for found in twigcast.Filter({"a": "/A"}).scan(Upper(b"<a/>"))] == [["a"]]


def test_a_scan_says_that_it_cannot_cross_a_fork():
    program = """if True:
        import io, os, twigcast
        scan = twigcast.Filter().scan(io.BytesIO(b"<a/>"))
        if os.fork() == 0:
            next(scan)
        os.wait()
    """
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=120, check=True)
    assert "after a fork" in done.stderr
