"""Priors that are Python objects. No file can hold them, so they travel beside the written configuration."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from firefly_mpi.config.base import FROM_PYTHON
from firefly_mpi.config.documents import Document, changed, flattened, plain
from firefly_mpi.config.settings import Config
from firefly_mpi.errors import InputError


@dataclass(frozen=True)
class PythonPriors:
    """The functions and distributions of a [prior] table that have no written form, by their dotted keys."""

    by_key: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, config: Config) -> "PythonPriors":
        given = dict(flattened(plain(config.prior), "prior."))
        return cls({key: given[key] for key in _unwritten_keys(config.to_dict())})

    def put_into(self, written: Document) -> Document:
        """A copy of a written configuration, with each of these priors in the place of its marker."""
        return changed(written, {key: self.by_key[key] for key in _unwritten_keys(written) if key in self.by_key})

    def config_from(self, written: Document) -> Config:
        """The configuration that was written, ready to be fitted again. It refuses one whose priors are not here."""
        if lost := [key for key in _unwritten_keys(written) if key not in self.by_key]:
            key = lost[0].removesuffix(".distribution")
            raise InputError(
                f"{key} came from Python, and a file cannot hold it. Use the object that the analysis returned, or "
                f'give the prior again: firefly_mpi.reweight(path, {{"{key}": ...}}, output).'
            )
        return Config(**self.put_into(written))

    def __reduce__(self) -> tuple[type["PythonPriors"], tuple[()]]:
        # Functions need not be picklable, but results must be. So a pickle leaves them out, as a file does.
        return PythonPriors, ()


def _unwritten_keys(written: Document) -> list[str]:
    entries = flattened(written.get("prior", {}), "prior.")
    return [key for key, value in entries if isinstance(value, str) and value == FROM_PYTHON]
