"""The physics of a nonlinear moving-coil driver, for the `loudspeaker` stage.

`model` holds the equations. `motion` solves them in time for any voltage, which is what the stage plays. `balance`
solves them for a periodic voltage and `fit` finds their best linear approximation, which give the stage's truth.
`inductance` gives both solvers the sources of an inductance that varies with position.
"""
