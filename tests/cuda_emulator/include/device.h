// What NVRTC gives every kernel, for g++. No standard header is read, which keeps builds quick.
#pragma once

typedef long ptrdiff_t;
typedef unsigned long size_t;

#define __CUDA_ARCH__ 800
#define __constant__
#define __device__
#define __forceinline__ inline
#define __global__
#define __host__
#define __launch_bounds__(...)
#define __noinline__
#define __shared__ static  // Blocks run one after another.
#define NULL __null
#define assert(condition) ((void)0)

// Threads: see grid.cpp.

struct Index { unsigned x, y, z; };
extern "C" {
extern Index threadIdx, blockIdx, blockDim, gridDim;
extern unsigned long shuffled[1024];
void __syncthreads();
void warp_barrier();
}
static const int warpSize = 32;

inline void __syncwarp(unsigned = 0) { warp_barrier(); }
inline int own_lane() { return threadIdx.x % warpSize; }

template <class T> T from_lane(T value, int lane) {
    __builtin_memcpy(&shuffled[threadIdx.x], &value, sizeof value);
    warp_barrier();
    if (0 <= lane && lane < warpSize)
        __builtin_memcpy(&value, &shuffled[threadIdx.x - own_lane() + lane], sizeof value);
    warp_barrier();
    return value;
}

#define SHUFFLE(name, lane) \
    template <class T> T name(unsigned, T value, int by, int = 32) { return from_lane(value, lane); }
SHUFFLE(__shfl_sync, by)
SHUFFLE(__shfl_xor_sync, own_lane() ^ by)
SHUFFLE(__shfl_up_sync, own_lane() - by)
SHUFFLE(__shfl_down_sync, own_lane() + by)

template <class T, class U> T atomicAdd(T* at, U value) {
    T old = *at;
    *at += value;
    return old;
}

// Bits

inline int __clz(int x) { return x ? __builtin_clz(x) : 32; }
inline int __popc(unsigned x) { return __builtin_popcount(x); }
inline int __popcll(unsigned long long x) { return __builtin_popcountll(x); }
inline float __int_as_float(int x) { return __builtin_bit_cast(float, x); }
inline double __longlong_as_double(long long x) { return __builtin_bit_cast(double, x); }
inline unsigned short __float2half_rn(float x) {
    return __builtin_bit_cast(unsigned short, (_Float16)x);
}
inline float __half2float(unsigned short x) { return __builtin_bit_cast(_Float16, x); }

// Mathematics

inline double nan(const char*) { return __builtin_nan(""); }
template <class T> inline bool isnan(T x) { return x != x; }
template <class T> inline bool isinf(T x) { return __builtin_isinf((double)x); }
template <class T> inline bool isfinite(T x) { return __builtin_isfinite((double)x); }
template <class T> inline bool signbit(T x) { return __builtin_signbit((double)x); }
template <class T> inline T abs(T x) { return x < 0 ? -x : x + 0; }

// As CUDA's, these ignore a NaN.
template <class A, class B> inline auto max(A a, B b) -> decltype(a + b) {
    return a != a || b > a ? b : a;
}
template <class A, class B> inline auto min(A a, B b) -> decltype(a + b) {
    return a != a || b < a ? b : a;
}

inline double normcdf(double x) { return 0.5 * __builtin_erfc(-x * 0.7071067811865476); }
inline float normcdff(float x) { return normcdf((double)x); }

inline double normcdfinv(double share) {
    if (!(0 < share && share < 1)) return share == 0 || share == 1 ? (share - 0.5) / 0.0 : nan("");
    if (share > 0.5) return -normcdfinv(1 - share);
    double low = -40, high = 0;
    for (int halving = 0; halving < 64; halving++)
        (normcdf((low + high) / 2) < share ? low : high) = (low + high) / 2;
    return high;
}
inline float normcdfinv(float share) { return normcdfinv((double)share); }
inline float normcdfinvf(float share) { return normcdfinv((double)share); }

#define UNARY(name)                                                             \
    template <class T> inline double name(T x) { return __builtin_##name(x); } \
    inline float name(float x) { return __builtin_##name##f(x); }              \
    inline float name##f(float x) { return __builtin_##name##f(x); }
UNARY(acos) UNARY(asin) UNARY(atan) UNARY(cbrt) UNARY(ceil) UNARY(cos) UNARY(cosh) UNARY(erf)
UNARY(erfc) UNARY(exp) UNARY(exp2) UNARY(expm1) UNARY(fabs) UNARY(floor) UNARY(lgamma) UNARY(log)
UNARY(log10) UNARY(log1p) UNARY(log2) UNARY(rint) UNARY(round) UNARY(sin) UNARY(sinh) UNARY(sqrt)
UNARY(tan) UNARY(tanh) UNARY(tgamma) UNARY(trunc)

#define BINARY(name)                                                                            \
    template <class T, class U> inline double name(T x, U y) { return __builtin_##name(x, y); } \
    inline float name(float x, float y) { return __builtin_##name##f(x, y); }                   \
    inline float name##f(float x, float y) { return __builtin_##name##f(x, y); }
BINARY(atan2) BINARY(copysign) BINARY(fmax) BINARY(fmin) BINARY(fmod) BINARY(hypot)
BINARY(nextafter) BINARY(pow)

// The driver hands over the address of each argument.

template <size_t... Place> struct Places {};

template <class... Parameter, size_t... Place>
inline void call_with(void (*kernel)(Parameter...), void** arguments, Places<Place...>) {
    kernel(*(Parameter*)arguments[Place]...);
}

template <class... Parameter> inline void call_kernel(void (*kernel)(Parameter...), void** arguments) {
    call_with(kernel, arguments, Places<__integer_pack(sizeof...(Parameter))...>());
}
