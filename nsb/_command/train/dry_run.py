"""dry_run=true: read and check the data, say what was understood, and stop."""

from pathlib import Path

from nsb._command.config import Config, new_folder
from nsb._command.train import account
from nsb._command.train.data import BUILT_IN, read_data


def dry_run(config: Config) -> None:
    prior = config["prior"]
    if config["problem"]["name"] in BUILT_IN or prior.get("walls") or prior["name"] in ("currents", "function"):
        from nsb._command.train.problems import build_case  # which needs torch, for their data or for the walls

        case = build_case(config if config["problem"]["name"] in BUILT_IN else _untrained(config))
        understood = case.account
        understood["notes"] += [note for note in case.problem.notes if note not in understood["notes"]]
    else:
        understood = account.of_dataset(read_data(config).dataset, prior.get("killing") == 0)
    print(*account.lines(understood), sep="\n")
    folder = Path(config["out"]).expanduser() if config["out"] else new_folder(config)
    if any(folder.glob("*.safetensors")):
        print(f"Nothing is trained or written, since {folder} holds a run.")
    else:
        print(f"Nothing is trained. Wrote {account.write(understood, folder)}")


def _untrained(config: Config) -> Config:
    """With the first guess in place of a prior that would have to be trained."""
    prior = config["prior"]
    if prior["name"] == "learned":
        prior = {key: prior[key] for key in ("sigma", "killing", "births", "cost", "drift", "walls")} | {
            "name": "constant"
        }
    guesses = {"sigma": None, "births": "auto"}
    return config | {"prior": prior | {key: guess for key, guess in guesses.items() if prior[key] == "validated"}}
