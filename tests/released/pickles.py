"""Opening the frozen pickles as the changelog says."""

import re

from tests.helpers import ROOT


def unpickled(path):
    [code] = re.findall(r"```python\n(.*?)```", (ROOT / "CHANGELOG.md").read_text(), re.DOTALL)
    exec(code, names := {})
    with open(path, "rb") as file:
        return names["Unpickler"](file).load()
