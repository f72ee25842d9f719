"""An example plugin for kst: the Haar basis and Platen's scheme."""
