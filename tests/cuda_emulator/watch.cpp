// Stands around a fused kernel, and notes where each thread of a warp first reads or writes.

static size_t (*addresses)[warpSize];  // For each access in the source, and each thread

template <class T> struct Watched {
    T* array;
    int access;
    T& operator[](long long place) const {
        size_t& first = addresses[access][threadIdx.x];
        if (!first) first = (size_t)(array + place);
        return array[place];
    }
};
template <class T> Watched<T> watch(T* array, int access) { return {array, access}; }

// The kernel stands here.

extern "C" void first_warp(void** arguments, unsigned blocks, unsigned threads,
                           size_t (*found)[warpSize]) {
    addresses = found;
    gridDim = {blocks, 1, 1}, blockDim = {threads, 1, 1}, blockIdx = {0, 0, 0};
    for (threadIdx.x = 0; threadIdx.x < warpSize; threadIdx.x++) call_kernel(KERNEL, arguments);
}
