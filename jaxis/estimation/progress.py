"""A progress bar with the running estimate."""

from typing import TYPE_CHECKING

import jax

from jaxis.core.display import with_error

if TYPE_CHECKING:
    from tqdm import tqdm


class Bar:
    """Opens at the first update and closes at the last, so a compiled program can reuse it."""

    def __init__(self) -> None:
        self._bar: tqdm | None = None

    def update(
        self, drawn: jax.Array, planned: jax.Array, value: jax.Array, stderr: jax.Array, is_last: jax.Array
    ) -> None:
        from tqdm.auto import tqdm  # slow to import, and seldom needed

        if self._bar is None:
            self._bar = tqdm(unit=" paths", unit_scale=True)
        self._bar.total = int(planned)
        self._bar.update(int(drawn) - self._bar.n)
        self._bar.set_postfix_str(with_error(value, stderr))
        if is_last:
            self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None
