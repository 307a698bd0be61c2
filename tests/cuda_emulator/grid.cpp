// Runs a one-dimensional CUDA grid on one CPU thread.
//
// Where threads wait for each other, each is a fibre with a stack of its own, and a barrier hands
// control back to the scheduler. The switch is x86-64 assembly, since swapcontext makes a system call.

struct Index { unsigned x, y, z; };
typedef void (*Kernel)(void**);

extern "C" {
Index threadIdx, blockIdx, blockDim, gridDim;
unsigned long shuffled[1024];

// Saves the registers that a callee must keep and the stack pointer, and resumes another stack.
void switch_stack(void** saved, void* resumed);
__asm__(".text\n"
        "switch_stack:\n"
        "  push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15\n"
        "  mov %rsp, (%rdi)\n"
        "  mov %rsi, %rsp\n"
        "  pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp\n"
        "  ret\n");
}

enum Schedule { ONE_THREAD, IN_TURN, INTERLEAVED };
enum State { READY, AT_BLOCK_BARRIER, AT_WARP_BARRIER, DONE };
const int MOST_THREADS = 1024, WARP = 32, SAVED_REGISTERS = 6;
const int STACK_BYTES = 16384 + 192;  // Not a power of two, so that the tops share no cache set.

alignas(64) static char stacks[MOST_THREADS][STACK_BYTES];
static void *stack_pointer[MOST_THREADS], *scheduler, **arguments;
static State state[MOST_THREADS];
static Kernel kernel;

static void pause_as(State reason) {
    state[threadIdx.x] = reason;
    switch_stack(&stack_pointer[threadIdx.x], scheduler);
}

extern "C" void __syncthreads() { pause_as(AT_BLOCK_BARRIER); }
extern "C" void warp_barrier() { pause_as(AT_WARP_BARRIER); }

static void fibre() {
    kernel(arguments);
    pause_as(DONE);
}

static int nth(int turn, int count, bool backwards) { return backwards ? count - 1 - turn : turn; }

// Until each of its threads is done or at the block's barrier
static void run_warp(int first, int count, bool backwards) {
    for (bool again = true; again;) {
        again = false;
        for (int turn = 0; turn < count; turn++) {
            int thread = threadIdx.x = first + nth(turn, count, backwards);
            if (state[thread] == READY || state[thread] == AT_WARP_BARRIER)
                switch_stack(&scheduler, stack_pointer[thread]);
            again |= state[thread] == AT_WARP_BARRIER;
        }
    }
}

static void run_block(int threads, bool backwards) {
    for (int thread = 0; thread < threads; thread++) {
        void** return_address = (void**)(stacks[thread] + STACK_BYTES) - 2;
        *return_address = (void*)fibre;
        stack_pointer[thread] = return_address - SAVED_REGISTERS;
        state[thread] = READY;
    }
    for (bool again = true; again;) {
        int warps = (threads + WARP - 1) / WARP;
        for (int turn = 0; turn < warps; turn++) {
            int first = WARP * nth(turn, warps, backwards);
            run_warp(first, threads - first < WARP ? threads - first : WARP, backwards);
        }
        again = false;
        for (int thread = 0; thread < threads; thread++)
            if (state[thread] == AT_BLOCK_BARRIER) state[thread] = READY, again = true;
    }
}

extern "C" void run_grid(Kernel entry, void** given, unsigned schedule, unsigned blocks,
                         unsigned threads, unsigned backwards) {
    kernel = entry, arguments = given;
    if (schedule == ONE_THREAD) blocks = threads = 1;
    threadIdx = blockIdx = {0, 0, 0};
    gridDim = {blocks, 1, 1}, blockDim = {threads, 1, 1};
    for (unsigned block = 0; block < blocks; block++) {
        blockIdx.x = nth(block, blocks, backwards);
        if (schedule == INTERLEAVED) {
            run_block(threads, backwards);
            continue;
        }
        for (unsigned turn = 0; turn < threads; turn++) {
            threadIdx.x = nth(turn, threads, backwards);
            kernel(arguments);
        }
    }
}
