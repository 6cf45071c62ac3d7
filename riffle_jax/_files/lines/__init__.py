"""Formats that are not tables: PrefLib, BLT, ABIF, CEF, JSON and bar notation."""
