"""twigcast from Python, beside a loop over the same XPaths in lxml. It needs both installed."""

import random
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from lxml import etree

import twigcast

SUBSCRIPTIONS = 1000
ROUNDS = 15


def order(lines: int) -> bytes:
    def line() -> str:
        price, note = random.randrange(1000), "word " * 10
        return f'<line sku="P{random.randrange(20_000)}"><price>{price}</price><note>{note}</note></line>'

    body = "".join(line() for _ in range(lines))
    return f'<order><customer id="C{random.randrange(2000)}"/>{body}<total>{random.randrange(10_000)}</total></order>'.encode()


def xpath() -> str:
    customer, sku, amount = random.randrange(2000), random.randrange(20_000), random.randrange(1000)
    return random.choice(
        [
            f"/order[customer/@id = 'C{customer}']",
            f"/order[customer/@id = 'C{customer}'][total > {amount}]",
            f"//line[@sku = 'P{sku}'][price > {amount}]",
            f"/order[sum(line/price) = {sku}]",
        ]
    )


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def compare(xpaths: dict[str, str], lines: int) -> None:
    # A round must be long enough for the system to give each thread a core.
    documents = [order(lines) for _ in range(60_000 // lines)] * 10
    alerts = twigcast.Filter(xpaths)
    compiled = {name: etree.XPath(f"boolean({text})") for name, text in xpaths.items()}
    sample = documents[: 1500 // lines]

    def loop() -> list[list[str]]:
        trees = map(etree.fromstring, sample)
        return [[name for name, test in compiled.items() if test(tree)] for tree in trees]

    def match(documents: list[bytes] = documents) -> int:
        return sum(len(alerts.match(document).ids) for document in documents)

    if loop() != [alerts.match(document).ids for document in sample] or not match(sample):
        raise SystemExit("the answers differ, or are all empty")
    theirs = len(sample) / min(seconds(loop) for _ in range(3))
    with ThreadPoolExecutor(2) as pool:
        rounds = [(seconds(match), seconds(lambda: list(pool.map(match, [documents] * 2)))) for _ in range(ROUNDS)]
    one = len(documents) / min(alone for alone, _ in rounds)
    # The machine's speed drifts, so each round is compared with itself.
    gain = statistics.median(2 * alone / together for alone, together in rounds)
    print(
        f"documents of {len(documents[0])} bytes: {one:.0f} a second, lxml {theirs:.0f}: {one / theirs:.0f} times as fast;"
        f" two threads give {gain:.2f} times one"
    )


def main() -> None:
    random.seed(1)
    xpaths = {f"s{n}": xpath() for n in range(SUBSCRIPTIONS)}
    for lines in (15, 150):
        compare(xpaths, lines)


if __name__ == "__main__":
    main()
