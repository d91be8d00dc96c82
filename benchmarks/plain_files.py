"""A RAW and DYR pair in the plain form that every peer reads."""

import re
from itertools import zip_longest
from pathlib import Path

_SECTIONS = (
    *("BUS", "LOAD", "FIXED SHUNT", "GENERATOR", "BRANCH", "TRANSFORMER", "AREA", "TWO-TERMINAL DC", "VSC DC LINE"),
    *("IMPEDANCE CORRECTION", "MULTI-TERMINAL DC", "MULTI-SECTION LINE", "ZONE", "INTER-AREA TRANSFER", "OWNER"),
    *("FACTS DEVICE", "SWITCHED SHUNT", "GNE", "INDUCTION MACHINE"),
)


def plain_pair(raw: Path, dyr: Path, folder: Path) -> tuple[Path, Path]:
    (folder / "case.raw").write_text(_as_version_33(raw.read_text()))
    (folder / "case.dyr").write_text(re.sub(r"(?m)^//.*$", "", dyr.read_text()).replace(",", " ").strip() + "\n")
    return folder / "case.raw", folder / "case.dyr"


def _as_version_33(text: str) -> str:
    """The peers read RAW files up to version 33. Rewrite one of version 34 with only two-winding transformers."""
    lines = [line for line in text.splitlines() if not line.startswith("@!")]
    header = lines[0].partition("/")[0].split(",")
    if len(header) == 2:  # the peers have no defaults for the version and the frequency
        return "\n".join([",".join([*header, "33", "0", "1", "60.0"]), *lines[1:], ""])
    if int(header[2]) != 34:
        return text
    sections = [part.strip("\n").splitlines() for part in re.split(r"(?m)^ *0 */.*$", "\n".join(lines[3:]))]
    _, buses, loads, shunts, generators, branches, _, transformers = sections[:8]

    def without(line: str, *columns: int) -> str:
        return ",".join(field for k, field in enumerate(line.split(",")) if k not in columns)

    branches = [without(line, 6, *range(10, 19)) for line in branches]  # the name, and ratings 4 to 12
    transformers[2::4] = [without(line, *range(6, 15), 26) for line in transformers[2::4]]
    loads = [without(line, 14, 15, 16) for line in loads]
    body, parts = [], (buses, loads, shunts, generators, branches, transformers)
    for part, name, following in zip_longest(parts, _SECTIONS, _SECTIONS[1:], fillvalue=()):
        body += [*part, f"0 / END OF {name} DATA" + f", BEGIN {following} DATA" * bool(following)]
    return "\n".join([",".join([*header[:2], "33", *header[3:]]), *lines[1:3], *body, "Q", ""])
