//! Finding the kernel's `clock_gettime` in the vDSO, so that an append need not go through libc's wrapper.
//!
//! `dlsym` would take the loader's lock, and finds nothing in a static program. vdso(7) has the facts.

use std::ffi::{CStr, c_int};

use libc::{Elf64_Ehdr, Elf64_Phdr, Elf64_Shdr, Elf64_Sym};

pub(super) type ClockGettime = unsafe extern "C" fn(libc::clockid_t, *mut libc::timespec) -> c_int;

/// The type of the section that holds the exported symbols.
const SHT_DYNSYM: u32 = 11;

/// `None` on another processor than x86-64, or if there is no vDSO, as under Valgrind.
pub(super) fn clock_gettime() -> Option<ClockGettime> {
    if !cfg!(all(target_arch = "x86_64", target_pointer_width = "64")) {
        return None;
    }
    // SAFETY: getauxval has no preconditions.
    let base = Some(unsafe { libc::getauxval(libc::AT_SYSINFO_EHDR) } as usize).filter(|&base| base != 0)?;
    // SAFETY: the kernel has mapped its whole ELF image there for good, and the symbol is a function of this type.
    unsafe { Some(std::mem::transmute::<*const u8, ClockGettime>(find(base, c"__vdso_clock_gettime")?)) }
}

/// # Safety
/// A whole ELF image, with its section headers, is mapped at `base`.
unsafe fn find(base: usize, name: &CStr) -> Option<*const u8> {
    let at = |offset: u64| std::ptr::with_exposed_provenance::<u8>(base + offset as usize);
    // SAFETY: the caller's promise. Each offset is one that the image states.
    unsafe {
        let header = &*at(0).cast::<Elf64_Ehdr>();
        let segments = std::slice::from_raw_parts(at(header.e_phoff).cast::<Elf64_Phdr>(), header.e_phnum.into());
        let sections = std::slice::from_raw_parts(at(header.e_shoff).cast::<Elf64_Shdr>(), header.e_shnum.into());
        let loaded = segments.iter().find(|segment| segment.p_type == libc::PT_LOAD)?;
        let table = sections.iter().find(|section| section.sh_type == SHT_DYNSYM)?;
        let names = sections.get(table.sh_link as usize)?.sh_offset;
        let count = table.sh_size as usize / size_of::<Elf64_Sym>();
        let symbols = std::slice::from_raw_parts(at(table.sh_offset).cast::<Elf64_Sym>(), count);
        let is_wanted = |symbol: &&Elf64_Sym| CStr::from_ptr(at(names + u64::from(symbol.st_name)).cast()) == name;
        let symbol = symbols.iter().find(is_wanted).filter(|symbol| symbol.st_shndx != 0)?;
        Some(at(symbol.st_value.checked_sub(loaded.p_vaddr)? + loaded.p_offset))
    }
}

#[cfg(all(test, target_arch = "x86_64"))]
mod tests {
    #[test]
    fn the_function_is_the_one_that_the_loader_finds() {
        // SAFETY: both names are C strings, and nothing is loaded.
        let of_loader = unsafe {
            let vdso = libc::dlopen(c"linux-vdso.so.1".as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD);
            libc::dlsym(vdso, c"__vdso_clock_gettime".as_ptr())
        };
        assert_eq!(super::clock_gettime().map(|function| function as usize), Some(of_loader.addr()));
    }
}
