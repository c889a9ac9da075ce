// A round cell with a nucleus, in micrometres. Mesh it with: gmsh -2 photobleaching.geo
SetFactory("OpenCASCADE");
Circle(1) = {0, 0, 0, 10};
Circle(2) = {0, 0, 0, 4};
Curve Loop(1) = {1};
Curve Loop(2) = {2};
Plane Surface(1) = {1, 2};
Curve Loop(10) = {2};
Plane Surface(2) = {10};

// The cells are finest at the nuclear envelope, where the bleach leaves a sharp edge.
Field[1] = MathEval;
Field[1].F = "0.45 + 0.35 * Abs(Sqrt(x^2 + y^2) - 4)";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;

Physical Surface("cytoplasm", 1) = {1};
Physical Surface("nucleus", 2) = {2};
Physical Curve("membrane", 3) = {1};
Mesh.ElementOrder = 2;
