"""Makes every distribution class usable in the user's own numba and ``elementwise`` functions.

There a distribution is a plain record of its parameters. To call a method, the record is
rebuilt as the Python object, with staged values for parameters, and the Python method is run.
"""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.extending import lower_getattr_generic, models, register_model

from sqmc.compiler.extension import define_attributes, define_function, define_method
from sqmc.compiler.staging import Stage
from sqmc.compiler.tuples import pack, shape_of, type_for, unpack
from sqmc.introspection import parameters_of


class LawType(types.Type):
    """The type of one distribution class with given parameter shapes."""

    def __init__(self, law_class: Any, members: tuple[Any, ...]) -> None:
        self.law_class, self.members = law_class, members
        super().__init__(f"{law_class.__name__}({', '.join(map(str, members))})")

    @property
    def key(self) -> Any:
        return self.law_class, self.members

    def example(self) -> Any:
        """Return a Python instance with parameters of the right shapes."""
        return self.law_class(
            *(
                member.example() if isinstance(member, LawType) else np.ones(shape_of(member) or ())
                for member in self.members
            )
        )


@register_model(LawType)
class _LawModel(models.StructModel):
    def __init__(self, manager: Any, law: LawType) -> None:
        super().__init__(manager, law, [(f"m{i}", kind) for i, kind in enumerate(law.members)])


def rebuild(stage: Stage, kind: Any, code: Any) -> Any:
    """Turn compiled code into a staged distribution, `Value` or array of values."""
    if not isinstance(kind, LawType):
        return unpack(stage, kind, code)
    codes = cgutils.unpack_tuple(stage.builder, code, len(kind.members))
    return kind.law_class(*map(rebuild, [stage] * len(codes), kind.members, codes))


def _member_type(law_class: Any, kind: Any) -> Any:
    """Return how a parameter is stored, the same for ints and floats so that branches agree."""
    if isinstance(kind, LawType):
        return kind
    shape = shape_of(kind)
    if shape is None:
        raise TypingError(
            f"{law_class.__name__} was given a {kind}, whose size is not fixed; give it numbers "
            "or tuples"
        )
    return type_for(shape)


def _emit_construction(stage: Stage, signature: Any, arguments: Any) -> Any:
    stored = zip(signature.return_type.members, signature.args, arguments, strict=True)
    codes = [
        code if member == kind else pack(stage, unpack(stage, kind, code))
        for member, kind, code in stored
    ]
    return cgutils.make_anonymous_struct(stage.builder, codes)


def register_distribution(law_class: Any) -> None:
    """Make a distribution's constructor callable in compiled code."""

    def typer(*kinds: Any) -> LawType:
        return LawType(law_class, tuple(_member_type(law_class, kind) for kind in kinds))

    define_function(law_class, typer, _emit_construction, keywords_too=True)


def _define_method(name: str, returns_draw: bool) -> None:
    def typer(law: LawType, argument: Any) -> Any:
        shape = law.example().shape
        if shape_of(argument) != shape:
            raise TypingError(f"{law.law_class.__name__}.{name} needs shape {shape}: {argument}")
        return type_for(shape if returns_draw else ())

    def emit(stage: Stage, signature: Any, arguments: Any) -> Any:
        law, argument = map(rebuild, [stage] * 2, signature.args, arguments)
        return pack(stage, getattr(law, name)(argument))

    define_method(LawType, name, typer, emit)


_define_method("ppf", returns_draw=True)
_define_method("logpdf", returns_draw=False)


def _position(law: LawType, name: str) -> int | None:
    """Return which argument an attribute holds, if the constructor is sure to keep it as given."""
    if hasattr(law.law_class, "__post_init__") or not law.law_class.__dataclass_params__.init:
        return None
    parameters = parameters_of(law.law_class)
    if name not in parameters:
        return None
    return list(parameters).index(name)


define_attributes(
    LawType, lambda law, name: None if (i := _position(law, name)) is None else law.members[i]
)


@lower_getattr_generic(LawType)
def _emit_parameter(context: Any, builder: Any, law: LawType, code: Any, name: str) -> Any:
    return builder.extract_value(code, _position(law, name))
