from qnexp.physics.memoryless import EnsemblePhysics as EnsemblePhysics
