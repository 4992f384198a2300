cmake_minimum_required(VERSION 3.20)
project(jaxspread LANGUAGES NONE)

include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER)
  message(WARNING "No C++ compiler: jaxspread will use its XLA kernel.")
  return()
endif()
enable_language(CXX)
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)

# The headers come from the jaxlib that pyproject.toml pins for the build: the oldest supported.
find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c
          "import importlib.util as u; print(u.find_spec('jaxlib').submodule_search_locations[0])"
  OUTPUT_VARIABLE JAXLIB OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c "import importlib.metadata as m; print(m.version('jaxlib'))"
  OUTPUT_VARIABLE JAXLIB_VERSION OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)

set(CPP jaxspread/kernels/cpp)
add_library(jaxspread_native MODULE ${CPP}/handlers.cc ${CPP}/passes.cc ${CPP}/gates.cc
            ${CPP}/blocks.cc ${CPP}/direct.cc ${CPP}/front.cc ${CPP}/walk.cc ${CPP}/chain.cc)
find_package(Threads REQUIRED)
target_link_libraries(jaxspread_native PRIVATE Threads::Threads)
target_include_directories(jaxspread_native SYSTEM PRIVATE "${JAXLIB}/include")
target_compile_definitions(jaxspread_native PRIVATE JAXSPREAD_JAXLIB="${JAXLIB_VERSION}")
set_target_properties(jaxspread_native PROPERTIES PREFIX "lib" SUFFIX ".so")

# One source, built once for each instruction set. The library chooses among them at run time.
function(add_instruction_set name bytes)
  add_library(${name} OBJECT ${CPP}/vector_loops.cc)
  set_target_properties(${name} PROPERTIES POSITION_INDEPENDENT_CODE ON)
  target_compile_definitions(${name} PRIVATE INSTRUCTION_SET=${name} VECTOR_BYTES=${bytes})
  target_compile_options(${name} PRIVATE -ffp-contract=fast ${ARGN})
  target_link_libraries(jaxspread_native PRIVATE ${name})
endfunction()

add_instruction_set(portable 16)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_instruction_set(avx2 32 -mavx2 -mfma)
  add_instruction_set(avx512 64 -mavx512f -mfma)
  target_compile_definitions(jaxspread_native PRIVATE JAXSPREAD_X86)
endif()

install(TARGETS jaxspread_native LIBRARY DESTINATION jaxspread/kernels)
