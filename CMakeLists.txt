# For FetchContent and add_subdirectory: shmq::shmq and shmq::static, as find_package(shmq) gives them.
# The Makefile builds both, so this needs Rust and GNU make, whichever generator it runs under.
cmake_minimum_required(VERSION 3.13...3.25)
project(shmq LANGUAGES C)

set(SHMQ_TARGET "" CACHE STRING "Rust's target, such as aarch64-unknown-linux-gnu, if it is not this machine")
set(SHMQ_TARGET_DIR "${PROJECT_BINARY_DIR}/target" CACHE PATH "Where shmq's libraries are built")
set(SHMQ_PROFILE release CACHE STRING "release, or debug for a library that builds faster and runs slower")

find_program(SHMQ_CARGO cargo PATHS "$ENV{HOME}/.cargo/bin" NO_CMAKE_FIND_ROOT_PATH)
find_program(SHMQ_MAKE NAMES gmake make NO_CMAKE_FIND_ROOT_PATH)
mark_as_advanced(SHMQ_CARGO SHMQ_MAKE)
if(NOT SHMQ_CARGO OR NOT SHMQ_MAKE)
  message(FATAL_ERROR "Building shmq needs cargo and GNU make. Install them, or use find_package(shmq) with its archive.")
endif()
if(NOT SHMQ_PROFILE MATCHES "^(release|debug)$")
  message(FATAL_ERROR "SHMQ_PROFILE is '${SHMQ_PROFILE}'; it must be release or debug.")
endif()
if(SHMQ_TARGET_DIR MATCHES "[][ \t:;#$%&*?()<>|=`'\"\\]")
  message(FATAL_ERROR "make cannot build shmq in '${SHMQ_TARGET_DIR}', because of the '${CMAKE_MATCH_0}' in it. "
                      "Set SHMQ_TARGET_DIR to a folder with a plain path.")
endif()

get_filename_component(tools "${SHMQ_CARGO}" DIRECTORY)
find_program(SHMQ_RUSTC NAMES $ENV{RUSTC} rustc HINTS "${tools}" NO_CMAKE_FIND_ROOT_PATH)
mark_as_advanced(SHMQ_RUSTC)
if(NOT SHMQ_TARGET)
  execute_process(COMMAND "${SHMQ_RUSTC}" --print cfg OUTPUT_VARIABLE rust)
  math(EXPR bits "${CMAKE_SIZEOF_VOID_P} * 8")
  if(CMAKE_CROSSCOMPILING OR (rust AND NOT rust MATCHES "target_pointer_width=\"${bits}\""))
    message(FATAL_ERROR "This build is not for Rust's own target. Set SHMQ_TARGET to one of `rustc --print target-list`.")
  endif()
endif()

# The compiler keeps the project's options, but not its warnings, which are for the project's own code.
set(compiler "'${CMAKE_C_COMPILER}' ${CMAKE_C_COMPILER_ARG1}")
if(CMAKE_C_COMPILER_TARGET AND CMAKE_C_COMPILE_OPTIONS_TARGET)
  string(APPEND compiler " ${CMAKE_C_COMPILE_OPTIONS_TARGET}${CMAKE_C_COMPILER_TARGET}")
endif()
if(CMAKE_SYSROOT)
  string(APPEND compiler " --sysroot='${CMAKE_SYSROOT}'")
endif()

get_filename_component(target_dir "${SHMQ_TARGET_DIR}" ABSOLUTE BASE_DIR "${CMAKE_BINARY_DIR}")
get_filename_component(built "${target_dir}/${SHMQ_TARGET}/${SHMQ_PROFILE}" ABSOLUTE)
add_custom_target(shmq-libraries
  COMMAND "${CMAKE_COMMAND}" -E env --unset=MAKEFLAGS "RUSTC=${SHMQ_RUSTC}"
    "${SHMQ_MAKE}" -s -C "${PROJECT_SOURCE_DIR}" "CARGO='${SHMQ_CARGO}'" "CARGO_TARGET_DIR=${target_dir}"
    "TARGET=${SHMQ_TARGET}" "CC=${compiler}" "CFLAGS=-O2 -g ${CMAKE_C_FLAGS} -w" "LDFLAGS=${CMAKE_SHARED_LINKER_FLAGS}"
    "ONLY_LIBRARIES=-p shmq-ffi" "${built}/libshmq.so" "${built}/libshmq.a"
  BYPRODUCTS "${built}/libshmq.so" "${built}/libshmq.a"
  COMMENT "Building shmq's libraries"
  USES_TERMINAL VERBATIM)

add_library(shmq::shmq SHARED IMPORTED GLOBAL)
set_target_properties(shmq::shmq PROPERTIES IMPORTED_LOCATION "${built}/libshmq.so" IMPORTED_SONAME libshmq.so.0)

# A plug-in that holds the library must stay loaded, for its thread and fork handlers.
add_library(shmq::static STATIC IMPORTED GLOBAL)
set_target_properties(shmq::static PROPERTIES
  IMPORTED_LOCATION "${built}/libshmq.a"
  INTERFACE_LINK_LIBRARIES "-pthread;${CMAKE_DL_LIBS};-Wl,-z,nodelete")

foreach(library shmq::shmq shmq::static)
  set_target_properties(${library} PROPERTIES INTERFACE_INCLUDE_DIRECTORIES "${PROJECT_SOURCE_DIR}/include")
  add_dependencies(${library} shmq-libraries)
endforeach()
