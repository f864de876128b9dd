"""The largest problems that jaxis takes on. Anything larger is refused before memory is asked for."""

MAX_DATES = 20_000
MAX_ASSETS = 500
MAX_NUMBERS_A_PATH = 2**22
MAX_INTENSITY = 1e6  # jumps a year, and also jumps expected of one source on one path
MAX_PARAMETERS = 2_048  # of one tilt; Newton's Hessian is this squared
MAX_PILOT_NUMBERS = 2**30  # pilot paths times statistics, all held at once
MAX_ENTRIES = 2**14  # of an expectation that is an array
MAX_PATHS = 2**36
HARMLESS_BIAS = 0.002  # of a price; a time step may leave this much, beyond three standard errors
