"""Match orders against a few XPaths from Python. Run it after `pip install .`."""

import twigcast

alerts = twigcast.Filter({"large": "/order[total > 1000]"})
alerts.add("rush", "/order[@rush]/total", select="text")

found = alerts.match(b"<order rush='1'><total>1276</total></order>")
print(found.ids, found.selected)
