// The unit sphere's surface, finest at the pole. Mesh it with: gmsh -2 membrane.geo
SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0, 1};

Field[1] = MathEval;
Field[1].F = "0.06 + 0.13 * Sqrt(x^2 + y^2 + (z - 1)^2)";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;

Physical Surface("membrane", 1) = {1};
Mesh.ElementOrder = 2;
