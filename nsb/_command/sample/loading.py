"""A run's bridge, with the user's functions and network if a config names them."""

from os import PathLike
from pathlib import Path

from nsb._bridge.bridge import Bridge
from nsb._bridge.storage import MissingNetwork, MissingPrior, read
from nsb._command.config import given
from nsb._command.prior_functions import prior_functions
from nsb._command.references import imported
from nsb._command.walls import wall_of
from nsb._command.yaml_files import beside, read_yaml, walls_beside
from nsb._util.errors import InputError


def load_run(folder: str | PathLike[str], prior_config: Path | None = None) -> Bridge:
    """Load a run folder. Code is imported only if the caller names a config, which may be the run's."""
    functions, network = {}, None
    if prior_config is not None:
        file = Path(prior_config).expanduser()
        content = read_yaml(file)
        if isinstance(model := content.get("model"), dict) and model.get("network") is not None:
            network = imported("model.network", beside(file, "model.network", str(model["network"])))
        section = content.get("prior", network and {})
        if not isinstance(section, dict):
            raise InputError(f"{file} has no section `prior`")
        named = {key: value for key, value in section.items() if isinstance(value, str) and not _is_number(value)}
        values = {key: beside(file, f"prior.{key}", value) for key, value in named.items()}
        found = prior_functions(values, given(section))
        functions = {name: part for name, part in found.items() if callable(part) or name == "walls"}
        if isinstance(walls := section.get("walls"), list):  # those that are no function are in the bridge
            functions["walls"] = [
                wall_of(each, f"prior.walls[{k}]")
                if isinstance(each, dict) and each.get("kind") == "function"
                else None
                for k, each in enumerate(walls_beside(file, walls))
            ]
    try:
        return Bridge(*read(folder, functions, network))
    except MissingNetwork as error:
        raise InputError(
            f"{error.cause}; pass --config with a YAML file whose section `model` names it as `network`, such as the "
            "run's own config.yaml if you trust the code that it names"
        ) from None
    except MissingPrior as error:
        raise InputError(
            f"{error.cause}; pass a YAML file whose section `prior` names them, such as the run's own config.yaml if "
            "you trust the code that it names"
        ) from None


def _is_number(text: str) -> bool:
    try:
        float(text)  # YAML reads 1e-3 as text
    except ValueError:
        return False
    return True
