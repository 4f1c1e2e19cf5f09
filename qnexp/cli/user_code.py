"""A user's own options and modules, found through --config-dir."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import invalidate_caches
from pathlib import Path

from omegaconf import DictConfig

from qnexp.cli.groups import CONFIG_DIR, default_options
from qnexp.errors import InputError
from qnexp.shell import pasteable

log = logging.getLogger(__name__)


def make_importable(hydra: DictConfig) -> None:
    """Let `_target_` name a module in the working directory, or in or beside a config dir."""
    folders = _config_dirs(hydra)
    for folder in (Path(hydra.runtime.cwd), *folders, *(folder.parent for folder in folders)):
        if str(folder) not in sys.path:
            sys.path.append(str(folder))


@contextmanager
def imports_forgotten() -> Iterator[None]:
    """So that a later sweep in this process reads the user's files anew, as a command would."""
    path, loaded = list(sys.path), set(sys.modules)
    invalidate_caches()
    try:
        yield
    finally:
        folders = [Path.cwd(), *(Path(each) for each in sys.path if each not in path)]
        for name in sys.modules.keys() - loaded:
            if _is_imported_from(name, folders):
                del sys.modules[name]
        sys.path[:] = path


def _is_imported_from(module: str, folders: list[Path]) -> bool:
    file, package = getattr(sys.modules[module], "__file__", None), module.partition(".")[0]
    return (
        package != "qnexp"
        and str(file).endswith(".py")
        and any(
            Path(str(file)).is_relative_to(folder / place)
            for folder in folders
            for place in (package, f"{package}.py")
        )
    )


def warn_of_shadowed_options(hydra: DictConfig) -> None:
    """Hydra silently prefers a packaged option to the user's file of the same name."""
    _refuse_stored_config(hydra)
    for group in default_options():
        option = Path(group, f"{hydra.runtime.choices.get(group)}.yaml")
        for folder in _config_dirs(hydra):
            if (folder / option).exists() and (CONFIG_DIR / option).exists():
                log.warning(
                    "%s is ignored, because qnexp has an option of that name; rename your file",
                    folder / option,
                )


def _refuse_stored_config(hydra: DictConfig) -> None:
    """Hydra would take qnexp's config.yaml for that of the run in --config-dir, without a word."""
    for folder in _config_dirs(hydra):
        run = folder.parent if folder.name == ".hydra" else folder
        if (folder / "config.yaml").exists() and (run / "run.json").exists():
            raise InputError(
                f"--config-dir adds options, and cannot run the config stored in {folder}. "
                f"To repeat that run: {pasteable('qnexp', 'rerun', run)}"
            )


def _config_dirs(hydra: DictConfig) -> list[Path]:
    sources = hydra.runtime.config_sources
    return [Path(source.path) for source in sources if source.provider == "command-line"]
