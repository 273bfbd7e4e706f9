"""Train a bridge. `python train.py --help` lists the options; once installed, the same command is `nsb-train`."""

from nsb._command.train import main

if __name__ == "__main__":
    raise SystemExit(main())
