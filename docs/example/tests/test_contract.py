from sweeprig.harness.contract import estimator_contract

TestDeconvolve = estimator_contract("mydeconv", ir_start_s=-0.2, floor_db=-70)
