_target_: qnexp.TablePhysics
