"""The hardware of a home lab, modelled inside the sandbox."""
