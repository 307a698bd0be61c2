// Hides CuPy's own, which is slow to build. Kernels name the type, and none here computes with it.
#pragma once

template <class T> struct complex {
    T re, im;
    complex(T re = 0, T im = 0) : re(re), im(im) {}
    T real() const { return re; }
    T imag() const { return im; }
};

namespace thrust { using ::complex; }
