"""dry_run=true: read and check the data, say what was understood, and stop."""

from pathlib import Path

from nsb._command.config import Config, new_folder
from nsb._command.train import account
from nsb._command.train.data import BUILT_IN, read_data


def dry_run(config: Config) -> None:
    if config["problem"]["name"] in BUILT_IN:
        from nsb._command.train.problems import build_case  # which needs torch, to make their data

        understood = build_case(config).account
    else:
        understood = account.of_dataset(read_data(config).dataset, config["prior"].get("killing") == 0)
    print(*account.lines(understood), sep="\n")
    folder = Path(config["out"]).expanduser() if config["out"] else new_folder(config)
    if any(folder.glob("*.safetensors")):
        print(f"Nothing is trained or written, since {folder} holds a run.")
    else:
        print(f"Nothing is trained. Wrote {account.write(understood, folder)}")
