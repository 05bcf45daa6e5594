"""Rules and bounds for long horizons, where no exact subproblem can finish. They rest on the order of the steps."""
