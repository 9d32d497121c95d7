"""The Kerr spectrum, harmonics, detector response and ringdown models."""
