"""Physical constants, in seconds."""

SOLAR_MASS = 4.925490947641267e-6  # G M☉ / c³, with the IAU 2015 nominal G M☉
LIGHT_METRE = 1 / 299_792_458
MEGAPARSEC = 3.085677581491367e22 * LIGHT_METRE
