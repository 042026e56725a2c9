"""Parses a pickle into plain data, without importing, calling or constructing anything it names.

A pickle is a program for a stack machine. The machine here builds only numbers, strings, bytes,
tuples, lists and dictionaries. Where Python would import a name or call it, this machine makes a
`Name` or a `Call`, which merely records what the pickle asked for.
"""

import dataclasses
import pickletools
from collections.abc import Callable
from typing import Any, BinaryIO

MOST_OPCODES = 5_000_000  # A checkpoint needs about 40 for each tensor.
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}
# The opcodes that push their argument.
_LITERALS = {"INT", "BININT", "BININT1", "BININT2", "LONG", "LONG1", "LONG4", "BINFLOAT"}
_LITERALS |= {"SHORT_BINUNICODE", "BINUNICODE", "BINUNICODE8", "SHORT_BINSTRING", "BINSTRING"}
_LITERALS |= {"SHORT_BINBYTES", "BINBYTES", "BINBYTES8", "BYTEARRAY8"}


class TooLarge(ValueError):
    """Raised if a file exceeds a limit that keeps its reading from exhausting the memory."""


@dataclasses.dataclass(frozen=True)
class Name:
    """A class or function that the pickle names, such as "collections.OrderedDict"."""

    text: str


@dataclasses.dataclass(eq=False, repr=False)
class Call:
    """The object that calling a class or function would have returned.

    Attributes:
        name: The name of the class or function, or "" if it is not a named one.
        arguments: The positional arguments of the call.
        state: What the pickle would have set the object's attributes from.
        entries: The keys and values that it would have stored in the object.
        elements: The values that it would have appended to the object.
    """

    name: str
    arguments: tuple[Any, ...]
    state: Any = None
    entries: dict[Any, Any] = dataclasses.field(default_factory=dict)
    elements: list[Any] = dataclasses.field(default_factory=list)


def parse_pickle(stream: BinaryIO, resolve: Callable[[Any], Any] = lambda key: key) -> Any:
    """Returns the data of the next pickle in a stream. It reads protocols 2 to 5.

    A set is returned as a list. A damaged pickle raises an exception of an unspecified type.

    Args:
        stream: The stream, which is left at the end of the pickle.
        resolve: Returns the value for a persistent ID, which refers to data outside the pickle.
    """
    stack: list[Any] = []
    below_marks: list[list[Any]] = []
    memo: dict[Any, Any] = {}
    for count, (opcode, argument, _) in enumerate(pickletools.genops(stream)):
        if count > MOST_OPCODES:
            raise TooLarge(f"its pickle exceeds the limit of {MOST_OPCODES:,} instructions")
        marked: list[Any] = []
        if pickletools.markobject in opcode.stack_before:
            marked, stack = stack, below_marks.pop()
        match opcode.name:
            case "PROTO" | "FRAME" | "STOP" | "POP_MARK" | "READONLY_BUFFER":
                pass
            case "MARK":
                below_marks.append(stack)
                stack = []
            case "POP":
                stack.pop()
            case "MEMOIZE":
                memo[len(memo)] = stack[-1]
            case "BINPUT" | "LONG_BINPUT":
                memo[argument] = stack[-1]
            case "BINGET" | "LONG_BINGET":
                stack.append(memo[argument])
            case "BINPERSID":
                stack.append(resolve(stack.pop()))
            case "APPEND" | "APPENDS" | "ADDITEMS":
                values = _pop(stack, 1) if opcode.name == "APPEND" else marked
                (stack[-1].elements if isinstance(stack[-1], Call) else stack[-1]).extend(values)
            case "SETITEM" | "SETITEMS":
                values = _pop(stack, 2) if opcode.name == "SETITEM" else marked
                entries = stack[-1].entries if isinstance(stack[-1], Call) else stack[-1]
                entries.update(zip(map(_key, values[::2]), values[1::2], strict=True))
            case "BUILD":
                state = stack.pop()
                if not isinstance(stack[-1], Call):
                    raise ValueError("its pickle sets the state of something that is not an object")
                stack[-1].state = state
            case _:
                stack.append(_new_value(opcode.name, argument, stack, marked))
    return stack.pop()


def _new_value(opcode: str, argument: Any, stack: list[Any], marked: list[Any]) -> Any:
    """Returns the value that an opcode pushes, and pops the values that it is made from."""
    match opcode:
        case _ if opcode in _LITERALS:
            return argument
        case _ if opcode in _CONSTANTS:
            return _CONSTANTS[opcode]
        case "EMPTY_DICT":
            return {}
        case "EMPTY_LIST" | "EMPTY_SET" | "FROZENSET":
            return marked
        case "TUPLE":
            return tuple(marked)
        case "TUPLE1" | "TUPLE2" | "TUPLE3":
            return tuple(_pop(stack, int(opcode[-1])))
        case "GLOBAL":
            return Name(argument.replace(" ", "."))
        case "STACK_GLOBAL":
            return Name(".".join(_pop(stack, 2)))
        case "REDUCE" | "NEWOBJ" | "NEWOBJ_EX":
            callee, arguments, *_ = _pop(stack, 3 if opcode == "NEWOBJ_EX" else 2)
            if not isinstance(arguments, tuple):
                raise ValueError("its pickle has a call without arguments")
            return Call(callee.text if isinstance(callee, Name) else "", arguments)
    raise ValueError(f"its pickle has the instruction {opcode}, which protocols 2 to 5 do not use")


def _pop(stack: list[Any], count: int) -> list[Any]:
    return [stack.pop() for _ in range(count)][::-1]


def _key(value: Any) -> Any:
    """Returns a dictionary key that is safe to hash. Hashing nested tuples can crash Python."""
    return value if isinstance(value, str | int) else Call("key", (value,))
