"""The passes that ``qt-nonlocal`` makes over each shot, before its windows are solved."""
