"""The volume of a real blend, against GERG-2008 and BlendPATH."""

import numpy as np
import outside
import pypsa
import pytest

from pypsa_gas.components.arrays.fluids import speed_of_sound
from pypsa_gas.features.blends.real_gas import RealGases

# Z of methane with 10, 20, 50 and 80 % of hydrogen at 10 °C, by CoolProp's mixing rule.
MIXES = {
    20: [0.9676, 0.9759, 0.9956, 1.0079],
    40: [0.9369, 0.9537, 0.9925, 1.0163],
    70: [0.8956, 0.9251, 0.9909, 1.0299],
    90: [0.8727, 0.9101, 0.9919, 1.0396],
}


@pytest.mark.parametrize("bar", MIXES)
def test_a_blend_has_the_compressibility_of_gerg(bar):
    n, y = pypsa.Network(), np.array([0.1, 0.2, 0.5, 0.8])
    critical = {"pseudocritical_pressure": 45.99, "pseudocritical_temperature": 190.56}
    n.gas.add("Fluid", "methane", molar_mass=16.043, **critical)
    n.gas.add("Fluid", "H2")
    every = [n.gas.fluids.loc[[name] * 4] for name in ("methane", "H2")]
    # The equations compare the gases at 55 bar, whatever the pressure is.
    at_55, here, ideal = (
        np.array([speed_of_sound(own, np.full(4, p)) ** 2 for own in every]) for p in (55, bar, 0)
    )
    counted = np.array([1 - y, y]) * at_55 / ideal
    gases = RealGases.of(every, at_55[:1] / at_55[1:])
    swelling, _ = gases.swelling(counted[1:] / counted.sum(axis=0), np.full(4, bar))
    z = counted.sum(axis=0) * here[0] / at_55[0] * (1 + swelling)
    assert z == pytest.approx(MIXES[bar], rel=0.013)


@pytest.mark.slow
def test_a_line_with_a_fifth_of_hydrogen_is_blendpaths(data):
    n, pressure, power = outside.blendpath(data / "blendpath")
    assert n.gas.nodes_t.admixture.iloc[0].to_numpy() == pytest.approx(0.2, abs=1e-3)
    assert (n.gas.nodes_t.pressure.iloc[0] - pressure).abs().max() < 0.3
    assert (n.gas.compressors_t.shaft_power.iloc[0] / power).between(0.965, 1).all()
