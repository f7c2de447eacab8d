"""The steps behind `read_angles`: sources → atoms → conformers → links → topology → angles."""
