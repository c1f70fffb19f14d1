# A project that takes shmq in the WAY that it is told.
cmake_minimum_required(VERSION 3.14)
project(user C)

if(WAY STREQUAL FetchContent)
  include(FetchContent)
  FetchContent_Declare(shmq SOURCE_DIR "${SOURCE}")
  FetchContent_MakeAvailable(shmq)
elseif(WAY STREQUAL add_subdirectory)
  add_subdirectory("${SOURCE}" shmq EXCLUDE_FROM_ALL)
else()
  find_package(shmq REQUIRED)
endif()

add_executable(shared hello.c)
target_link_libraries(shared shmq::shmq)
add_executable(static hello.c)
target_link_libraries(static shmq::static)
