"""`python -m jaxis.bench`."""

import pytest

from jaxis.bench import command
from jaxis.bench.plain_jax import plain_pricer
from jaxis.demo.cases import middle_strikes, paper_cases

UNDER_MERTON = [case for case in middle_strikes() if case["model"]["type"] == "Merton"]


@pytest.mark.parametrize("case", [pytest.param(c, marks=pytest.mark.slow) for c in UNDER_MERTON], ids=lambda c: c["id"])
def test_plain_jax_prices_the_same_contract(internals, case):
    value, variance = plain_pricer(case, 2**17)()
    stderr = (variance / 2**17) ** 0.5
    assert abs(value - case["price"]) < case["tolerance"] + 4 * stderr
    assert stderr < 0.015 * case["price"]


@pytest.mark.slow
def test_the_command_checks_and_then_times(internals, capsys):
    command.main(["--tables", "3", "--paths", "65536"])
    lines = capsys.readouterr().out.splitlines()
    assert sum(line.endswith("yes") for line in lines) == 3
    name, *figures = lines[-1].split()
    assert name == "table3-strike100" and len(figures) == 5


def test_a_wrong_price_stops_the_command(monkeypatch, capsys):
    case = paper_cases()[9]
    monkeypatch.setattr(command, "paper_cases", lambda: [case | {"price": 1.02 * case["price"]}])
    monkeypatch.setattr("jax.device_count", lambda: 1)
    with pytest.raises(SystemExit, match="1"):
        command.main([])
    assert capsys.readouterr().out.rstrip().endswith("NO")
