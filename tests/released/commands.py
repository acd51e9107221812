"""The command line: its flags, and the files that each command writes."""

import io
from contextlib import chdir, redirect_stdout
from pathlib import Path

import pandas as pd
import typer

from irtsae.cli import COMMANDS, app, load, main
from tests.released import frequentist, studies
from tests.released.designs import simulated
from tests.released.references import columns

NOT_REACHED = 6  # a code in the first item of the first five students
_STUDY = " ".join(f"--{k.replace('_', '-')} {v}" for k, v in studies.SETTINGS.items())
RUNS = {
    "fit": (
        "fit students.csv --items M* --area area --areas areas.csv --student-formula ses "
        f"--area-formula spending --item-model 2pl --codes 2=2,{NOT_REACHED}=not_reached "
        "--cuts 450,550 --chains 1 --draws 40 --tune 40 --cores 1 --random-seed 1 --out out"
    ),
    "direct": "direct scores.csv --plausible-values pv* --area area --weight weight",
    "direct to a file": "direct scores.csv --plausible-values pv* --out out/direct.csv",
    "fay-herriot": "fay-herriot estimates.csv --formula spending",
    "fay-herriot to a file": "fay-herriot estimates.csv --out out/eblup.csv",
    "study": f"study {_STUDY} --random-seed 1 --no-progressbar --out out",
    "example": "example --out out",
    "bad input": "fit absent.csv --items M* --out out",
}


def flags():
    """Each command's arguments by position and its flags by spelling, in the form of `surface`."""
    root = typer.main.get_command(app)
    commands = {"irtsae": root} | {f"irtsae {name}": load(name) for name in COMMANDS}
    found = {name: _parameters(command) for name, command in commands.items()}
    found["irtsae"]["help"] = dict.fromkeys(root.context_settings["help_option_names"], True)
    return found


def _parameters(command):
    parameters, required = {}, []
    arguments = [given for given in command.params if given.param_type_name == "argument"]
    for given in command.params:
        facts = {"values": given.nargs}
        if not given.required:
            facts["default"] = repr(given.default)
        if given in arguments:
            spellings = [f"argument {arguments.index(given) + 1}"]
        else:
            spellings, facts["switch"] = [*given.opts, *given.secondary_opts], given.is_flag
        parameters |= {name: dict(facts) for name in spellings}
        required += spellings[:1] * given.required
    return {"parameters": parameters, "required": required}


def outputs(run, folder):
    """Do one of `RUNS` in an empty folder: its status, its files, and the columns of its tables."""
    with chdir(folder), redirect_stdout(io.StringIO()) as printed:
        _write_inputs()
        try:
            main(RUNS[run].split())
        except SystemExit as stopped:
            status = stopped.code
    files = {
        path.name: columns(pd.read_csv(path)) if path.suffix == ".csv" else path.stat().st_size > 0
        for path in sorted(Path(folder, "out").glob("*"))
    }
    found = {"status": status, "files": files}
    if run in ("direct", "fay-herriot"):
        found["printed"] = columns(pd.read_csv(io.StringIO(printed.getvalue())))
    return found


def _write_inputs():
    simulation = simulated(8, item_model="2pl", partial_credit=1)
    simulation.students.loc[:4, "M01"] = NOT_REACHED
    simulation.students.to_csv("students.csv", index=False)
    simulation.areas.to_csv("areas.csv", index=False)
    frequentist.survey()[0].to_csv("scores.csv", index=False)
    frequentist.direct().table.to_csv("estimates.csv", index=False)
