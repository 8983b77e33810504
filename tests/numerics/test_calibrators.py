import astropy.units as u
import pytest

from hpcsep.numerics import calibrators


@pytest.mark.parametrize(
    ("source", "name"),
    [("tau a", "TauA"), ("TauAf", "TauA"), ("CAS_A,other", "CasA"), ("Jupiter", "jupiter"), ("co2", None)],
)
def test_names_as_the_files_spell_them(source, name):
    assert calibrators.calibrator_name(source) == name


def test_jansky_per_kelvin_agrees_with_astropy():
    beam_sr = calibrators.beam_solid_angle_sr(4.5)
    assert beam_sr == pytest.approx((1.13309 * (4.5 * u.arcmin) ** 2).to_value("sr"), rel=1e-5)
    expected = u.K.to(u.Jy, equivalencies=u.brightness_temperature(30 * u.GHz, beam_sr * u.sr))
    assert calibrators.jansky_per_kelvin(30, beam_sr) == pytest.approx(expected)


def test_cas_a_fades_and_cyg_a_does_not():
    in_2000, in_2020 = 51544.5, 58849.5
    assert calibrators.flux_jy("CasA", 40, in_2020) == pytest.approx(10**2.204 * (1 - 20 * 0.0051))
    assert calibrators.flux_jy("CygA", 30, in_2020) == calibrators.flux_jy("CygA", 30, in_2000)


def test_jupiter_at_its_opposition_of_2021():
    """On 20 August it stood 4.013 au away."""
    disc_sr = 2.481e-8 * (5.2 / 4.013) ** 2
    expected = 145 * calibrators.jansky_per_kelvin(30, disc_sr)
    assert calibrators.flux_jy("jupiter", 30, 59446.0) == pytest.approx(expected, rel=2e-3)
