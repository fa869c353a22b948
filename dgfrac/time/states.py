"""What a part of a run remembers, as named arrays that a checkpoint can hold."""

from typing import Protocol

from dgfrac.arrays import Array

type State = dict[str, Array]


class Stateful(Protocol):
    def state(self) -> State: ...

    def restore(self, state: State) -> None: ...


def nested(folder: str, state: State) -> State:
    """The same arrays, with names that begin with `folder`/."""
    return {f"{folder}/{name}": array for name, array in state.items()}


def within(folder: str, state: State) -> State:
    """The reverse of `nested`."""
    prefix = f"{folder}/"
    return {name[len(prefix) :]: array for name, array in state.items() if name.startswith(prefix)}
