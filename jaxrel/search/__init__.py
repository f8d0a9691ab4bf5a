"""Design points, their curvatures and tangent planes, and roots along lines."""
