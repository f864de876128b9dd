"""Progress bars: of paths, with the running estimate, and of a book's trades."""

from typing import TYPE_CHECKING

import jax

from jaxis.core.display import with_error
from jaxis.runtime.host import is_inside_jit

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


class TradeBar:
    """Counts a book's trades. It starts again after the last, as a portfolio or a compiled program may run again."""

    def __init__(self, total: int = 0, is_shown: bool = False) -> None:
        self.total, self._is_shown = total, is_shown
        self._bar: tqdm | None = None

    def open(self) -> None:
        """Before the first trade, which may have to wait for the compiler."""
        if self._is_shown and self._bar is None:
            from tqdm.auto import tqdm

            self._bar = tqdm(total=self.total, unit=" trades")

    def tick(self) -> None:
        if self._is_shown and is_inside_jit():
            jax.debug.callback(self._advance)
        elif self._is_shown:
            self._advance()

    def _advance(self) -> None:
        self.open()
        assert self._bar is not None
        self._bar.update()
        if self._bar.n >= self.total:
            self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None
