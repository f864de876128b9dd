"""Calendar dates as times in years."""

import datetime
from typing import Any

import numpy as np

from jaxis.core.checks import Number, show

_YEAR = np.timedelta64(365, "D")
_MOMENT = "datetime64[us]"


def year_fraction(today: Any, dates: Any) -> Number:
    """The years from `today` to each date, as actual days over 365. A time of day counts as part of a day.

    Args:
        today: an ISO string such as `"2025-10-01"`, or a date of `datetime`, NumPy or pandas.
        dates: one such date, or a list, array or column of them. One before `today` gives a negative time.

    Example:
        >>> import jaxis
        >>> jaxis.year_fraction("2025-01-01", ["2025-03-15", "2026-01-01"])
        array([0.2, 1. ])
    """
    (start, start_zones), (ends, end_zones) = _as_moments("today", today), _as_moments("dates", dates)
    if len(start_zones | end_zones) > 1:
        raise ValueError("`today` and `dates` must all have a time zone, or all have none.")
    if start.ndim and start.shape != ends.shape:
        raise ValueError(f"`today` must be one date, or one for each of `dates`; got shape {start.shape}.")
    years = (ends - start) / _YEAR
    return years if np.ndim(years) else float(years)


def _as_moments(name: str, dates: Any) -> tuple[np.ndarray, set[bool]]:
    """With them, whether they have time zones. Those that do are in UTC."""
    given = np.asarray(dates)
    if given.dtype.kind == "M":
        moments, zones = given.astype(_MOMENT), {False}
    else:
        parsed = [_as_moment(name, date) for date in given.astype(object).ravel()]
        moments = np.array([moment for moment, _ in parsed], _MOMENT).reshape(given.shape)
        zones = {has_zone for _, has_zone in parsed}
    if np.isnat(moments).any():
        raise ValueError(f"`{name}` holds a missing date: {show(dates)}.")
    return moments, zones


def _as_moment(name: str, date: object) -> tuple[np.datetime64, bool]:
    if isinstance(date, str):
        try:
            date = datetime.datetime.fromisoformat(date.strip())
        except ValueError:
            raise ValueError(f'`{name}` must be written as in "2025-10-31" (ISO 8601), got {show(date)}.') from None
    if date is None or date != date:  # NaN and NaT
        return np.datetime64("NaT", "D"), False
    if not isinstance(date, datetime.date | np.datetime64):
        raise TypeError(f'`{name}` must be a date or dates, such as "2025-10-31", got {show(date)}.')
    if isinstance(date, datetime.datetime) and date.utcoffset() is not None:
        return np.datetime64(date.astimezone(datetime.UTC).replace(tzinfo=None)), True
    return np.datetime64(date), False
