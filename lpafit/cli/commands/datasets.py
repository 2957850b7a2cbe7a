"""`lpafit datasets`: the censuses that are known by name."""

import textwrap

from lpafit.cli.common import JsonOption, print_json


def command(as_json: JsonOption = False) -> None:
    """List the datasets, with their credit. Any command takes their names in place of a file."""
    from lpafit.datasets import catalog

    table = catalog()
    if as_json:
        print_json(table)
        return
    for name, entry in table.iterrows():
        kind = "simulated" if entry["simulated"] else "real"
        state = "" if entry["offline"] else ", downloaded on first use"
        print(f"{name}  (model {entry['model']}, {kind}{state})")
        for sentence in (f"{entry['description']}.", f"Credit: {entry['credit']}."):
            print(textwrap.indent(textwrap.fill(sentence, 96, break_on_hyphens=False), "    "))
