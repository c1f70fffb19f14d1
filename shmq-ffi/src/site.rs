//! The entry of `shmq_log_site` on x86-64. Elsewhere `c/printf.c` has that function.
//!
//! `va_start` stores every register that may hold an argument, and `va_arg` decides anew at each call where the
//! next one is. Here most calls store one vector register, and the site's plan knows the word of each argument.
//! A call that is no usual one gets its registers back, and goes on to `c/printf.c`.

use shmq_core::internal::printf::{Call, Plan};

/// The entry's frame, in words. It begins with the six integer registers, of which four make a `Call`.
const INTEGERS: std::ops::Range<usize> = Call::WORDS..6;
/// Eight vector registers of two words, and one word that aligns the stack.
const VECTORS: std::ops::Range<usize> = 6..22;
const FRAME: usize = 23;
/// After the return address come the arguments that the caller put on the stack.
const STACK: usize = FRAME + 1;

/// From `c/printf.c`: the offset of the state in `struct site`, and the state that this entry serves.
const STATE: usize = size_of::<Plan>();
const PLACED: u32 = 4;

unsafe extern "C" {
    /// The function of other processors, with the parameters of `shmq_log_site`.
    fn shmq_log_any_site();
}

/// Tells `plan` where the entry has its arguments. Neither library exports this.
#[unsafe(no_mangle)]
extern "C" fn shmq_place_arguments(plan: &mut Plan) {
    let mut integers = INTEGERS;
    let mut doubles = VECTORS.step_by(2);
    let mut stack = STACK..;
    let mut next = |is_double| if is_double { doubles.next() } else { integers.next() }.or_else(|| stack.next());
    plan.place_arguments(|_, is_double| next(is_double).unwrap_or(usize::MAX));
}

/// `shmq.h` has the parameters. A handle begins with its producer, and a site with its plan.
#[unsafe(naked)]
#[unsafe(no_mangle)]
unsafe extern "C" fn shmq_log_site() {
    std::arch::naked_asm!(
        ".cfi_startproc",
        "endbr64",
        // On this processor every load acquires. It pairs with `parse_site`: the plan is whole, and stays as it is.
        "cmp dword ptr [rdx + {STATE}], {PLACED}",
        "jne {any_site}",
        "sub rsp, {FRAME}",
        ".cfi_def_cfa_offset {FRAME} + 8",
        "mov [rsp], rdi",
        "mov [rsp + 8], rsi",
        "mov [rsp + 16], rdx",
        "mov [rsp + 24], rcx",
        "mov [rsp + 32], r8",
        "mov [rsp + 40], r9",
        "movaps [rsp + {VECTORS}], xmm0",
        // The caller has used this many vector registers at most.
        "cmp al, 1",
        "ja 3f",
        "2:",
        "mov rdi, rsp",
        "call {try_append}",
        "test eax, eax",
        "jnz 4f",
        "add rsp, {FRAME}",
        ".cfi_def_cfa_offset 8",
        "ret",
        ".cfi_def_cfa_offset {FRAME} + 8",
        "3:",
        ".irp number, 1, 2, 3, 4, 5, 6, 7",
        "movaps [rsp + {VECTORS} + 16 * \\number], xmm\\number",
        ".endr",
        "jmp 2b",
        "4:",
        "mov rdi, [rsp]",
        "mov rsi, [rsp + 8]",
        "mov rdx, [rsp + 16]",
        "mov rcx, [rsp + 24]",
        "mov r8, [rsp + 32]",
        "mov r9, [rsp + 40]",
        ".irp number, 0, 1, 2, 3, 4, 5, 6, 7",
        "movaps xmm\\number, [rsp + {VECTORS} + 16 * \\number]",
        ".endr",
        "mov eax, 8",
        "add rsp, {FRAME}",
        ".cfi_def_cfa_offset 8",
        "jmp {any_site}",
        ".cfi_endproc",
        STATE = const STATE,
        PLACED = const PLACED,
        FRAME = const 8 * FRAME,
        VECTORS = const 8 * VECTORS.start,
        try_append = sym Call::try_append,
        any_site = sym shmq_log_any_site,
    );
}
