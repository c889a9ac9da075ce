// A disc with a nucleus and two openings. Mesh it with: gmsh -2 escape.geo
coarse = 0.11;
fine = 0.02;
angles[] = {-0.12, 0.12, Pi/2, Pi - 0.4, Pi + 0.4, 3*Pi/2};

Point(100) = {0, 0, 0};
For i In {0:5}
  Point(i + 1) = {Cos(angles[i]), Sin(angles[i]), 0, (i % 3 == 2) ? coarse : fine};
EndFor
For i In {1:6}
  Circle(i) = {i, 100, i % 6 + 1};
EndFor

Point(200) = {-0.25, -0.1, 0};
For i In {0:2}
  Point(11 + i) = {-0.25 + 0.3*Cos(2*Pi*i/3), -0.1 + 0.3*Sin(2*Pi*i/3), 0, coarse};
EndFor
For i In {0:2}
  Circle(11 + i) = {11 + i, 200, 11 + (i + 1) % 3};
EndFor

Curve Loop(1) = {1:6};
Curve Loop(2) = {11:13};
Plane Surface(1) = {1, 2};

Physical Curve("narrow", 1) = {1};
Physical Curve("wide", 2) = {4};
Physical Curve("wall", 3) = {2, 3, 5, 6, 11:13};
Physical Surface("cell", 4) = {1};
Mesh.ElementOrder = 2;
