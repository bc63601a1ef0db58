# The native kernel. If this fails, pyproject.toml has the package installed without it.
cmake_minimum_required(VERSION 3.18)
project(jaxstein LANGUAGES CXX)

option(JAXSTEIN_SANITIZE "Build with the address and undefined-behaviour sanitizers" OFF)

find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c "import importlib.util as u; print(u.find_spec('jaxlib').submodule_search_locations[0])"
  OUTPUT_VARIABLE jaxlib OUTPUT_STRIP_TRAILING_WHITESPACE)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
add_compile_options(-Wall -Wextra)
if(DEFINED ENV{JAXSTEIN_WERROR})
  add_compile_options(-Werror)
endif()
if(JAXSTEIN_SANITIZE)
  add_compile_options(-O0 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all)
  add_link_options(-fsanitize=address,undefined)
endif()

# native_library.py computes the same digest, and so notices a library that is older than its sources.
set(src "${PROJECT_SOURCE_DIR}/jaxstein/native/src")
file(GLOB sources CONFIGURE_DEPENDS "${src}/*.h" "${src}/*.cc" "${src}/*.cu")
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${sources})
foreach(source IN LISTS sources)
  file(SHA256 "${source}" one)
  string(APPEND digests "${one}")
endforeach()
string(SHA256 digest "${digests}")

add_library(kernel MODULE "${src}/bindings.cc")
set_target_properties(kernel PROPERTIES PREFIX lib OUTPUT_NAME jaxstein SUFFIX .so)
target_include_directories(kernel SYSTEM PRIVATE "${jaxlib}/include")
target_compile_definitions(kernel PRIVATE DIGEST="${digest}")
target_link_libraries(kernel PRIVATE ${CMAKE_DL_LIBS})

function(add_routines lanes)
  add_library(routines_${lanes} OBJECT "${src}/routines.cc")
  target_compile_definitions(routines_${lanes} PRIVATE LANES=${lanes} ROUTINES=routines_${lanes})
  target_compile_options(routines_${lanes} PRIVATE -ffp-contract=fast -fno-math-errno ${ARGN})
  target_link_libraries(kernel PRIVATE routines_${lanes})
endfunction()

# Two doubles are NEON on ARM, SSE2 on x86 and plain code elsewhere.
add_routines(2)
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" x86)
if(JAXSTEIN_SANITIZE)
  # Without their instruction sets, all widths run on any processor.
  add_routines(4 -Wno-psabi)
  add_routines(8 -Wno-psabi)
  target_compile_definitions(kernel PRIVATE SANITIZED)
elseif(x86)
  add_routines(4 -mavx2 -mfma)
  add_routines(8 -mavx2 -mfma -mavx512f -mavx512dq)
endif()

install(TARGETS kernel LIBRARY DESTINATION jaxstein/native)
