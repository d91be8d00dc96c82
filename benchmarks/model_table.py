"""Write the table of models into docs/devices.md, from the catalogue: python -m benchmarks.model_table."""

import re
from pathlib import Path

from ofcjax.devices.catalogue import MODELS
from ofcjax.devices.parameters import recorded

PAGE = Path(__file__).parents[1] / "docs" / "devices.md"
HEADER = "| kind | model | what it is | checked against | values of the record, as messages name them |\n"
# The models that are in a comparison of docs/verification.md or docs/converters.md.
EVIDENCE = {
    "PSS/E": "GENCLS GENROU GENROE GENSAL GENSAE TGOV1 GAST HYGOV IEESGO IEEEST PSS2A PSS2B STAB1 SEXS ESAC1A EXAC1 "
    "EXST1 ESST1A REGCA1 REECB1 REPCA1",
    "OpenIPSL": "GENROU GENROE IEEEG1 SCRX IEEET1 ESST1A ESST4B",
    "ANDES": "GENCLS GENROU TGOV1 IEEEG1 IEEEST ST2CUT IEEET1 IEEEX1 EXDC2 EXST1 ESST3A REGCA1 REECA1 REPCA1",
}


def table() -> str:
    rows = [HEADER, "| --- " * 5 + "|\n"]
    for name, model in MODELS.items():
        kind = model.kind if getattr(model, "rotor", True) else "converter"
        link = f"[{name}](../{model.__module__.replace('.', '/')}.py)"
        summary = (model.__doc__ or "").splitlines()[0].rstrip(".")
        evidence = ", ".join(peer for peer, names in EVIDENCE.items() if name in names.split()) or "its diagram"
        rows.append(f"| {kind} | {link} | {summary} | {evidence} | {' '.join(recorded(model)).upper()} |\n")
    return "".join(rows)


if __name__ == "__main__":
    text = re.sub(r"\| kind \| model \|.*\n(?:\|.*\n)*", lambda _: table(), PAGE.read_text(encoding="utf-8"), count=1)
    PAGE.write_text(text, encoding="utf-8")
