"""Formats that are read line by line: PrefLib, BLT and bar notation."""
