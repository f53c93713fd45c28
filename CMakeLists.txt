cmake_minimum_required(VERSION 3.18...3.31)
project(torchcfd LANGUAGES NONE)

option(TORCHCFD_SANITIZED_TESTS "Build the C++ tests under AddressSanitizer and UBSan, and no extension" OFF)

# Without a suitable compiler the package still installs, and runs on its torch back end.
include(CheckLanguage)
check_language(CXX)
if(CMAKE_CXX_COMPILER)
  enable_language(CXX)
endif()
if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR MSVC)
  message(WARNING "torchcfd found neither GCC nor Clang, so its fast CPU kernels are left out. "
                  "Install g++ or clang++ and reinstall torchcfd to get them.")
  return()
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)

set(optimise -O3)
if(TORCHCFD_SANITIZED_TESTS)
  set(optimise -O1 -g1)
  add_compile_options(-fsanitize=address,undefined -fno-sanitize-recover=all)
  add_link_options(-fsanitize=address,undefined)
endif()

# On macOS a second OpenMP runtime beside torch's aborts the process, so the kernels use one thread there.
if(NOT APPLE)
  find_package(OpenMP COMPONENTS CXX)
endif()

add_library(kernels STATIC csrc/dispatch.cpp)

function(add_build name)
  add_library(${name} OBJECT csrc/kernels.cpp)
  target_compile_definitions(${name} PRIVATE TORCHCFD_ISA=${name})
  # Never -ffast-math: the exponential and the cosine round by adding and subtracting a constant.
  target_compile_options(${name} PRIVATE ${optimise} -Wall -Wno-unknown-pragmas -fno-math-errno -fno-trapping-math
                                         -fno-strict-aliasing -ffp-contract=fast ${ARGN})
  if(OpenMP_CXX_FOUND)
    target_link_libraries(${name} PUBLIC OpenMP::OpenMP_CXX)
  endif()
  target_link_libraries(kernels PRIVATE ${name})
endfunction()

add_build(portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  target_compile_definitions(kernels PRIVATE TORCHCFD_X86)
  add_build(avx2 -mavx2 -mfma)
  add_build(avx512 -mavx512f -mavx512dq -mfma)
endif()

if(TORCHCFD_SANITIZED_TESTS)
  add_executable(test_kernels tests/csrc/test_kernels.cpp)
  target_include_directories(test_kernels PRIVATE csrc)
  target_compile_options(test_kernels PRIVATE ${optimise})
  target_link_libraries(test_kernels PRIVATE kernels)
else()
  find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
  find_package(nanobind CONFIG REQUIRED)
  nanobind_add_module(_native csrc/bindings.cpp)
  target_link_libraries(_native PRIVATE kernels)
  install(TARGETS _native LIBRARY DESTINATION torchcfd)
endif()
