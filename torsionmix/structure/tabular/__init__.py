"""The parts that read and write table files; `torsionmix.structure.tables` joins them."""
