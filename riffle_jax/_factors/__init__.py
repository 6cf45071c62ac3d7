"""The distributions at the nodes of a hierarchy, behind one interface."""
