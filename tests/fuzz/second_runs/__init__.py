"""The differential test of rescues and trials, which plan or run a statement a second time."""
