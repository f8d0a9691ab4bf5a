"""The inputs of a study whose solver runs in a batch queue; see study.sh."""

import jaxrel as rel

inputs = {"R": rel.LogNormal(mean=300.0, std=30.0), "F": rel.Normal(mean=75e3, std=5e3)}
