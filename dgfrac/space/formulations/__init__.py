"""The ways to state Σⱼ Dⱼ Sⱼ(t, u) + R(t, u) = 0 on a mesh, behind one interface."""
