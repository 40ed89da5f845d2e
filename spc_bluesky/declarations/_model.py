"""The base of every declaration."""

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    """A mapping of a YAML file: frozen, with no unknown keys, its docstrings in the schema."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, use_attribute_docstrings=True, allow_inf_nan=False
    )
