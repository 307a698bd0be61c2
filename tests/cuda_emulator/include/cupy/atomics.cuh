// Hides CuPy's own, which needs the intrinsics of a GPU. device.h has atomicAdd.
#pragma once
