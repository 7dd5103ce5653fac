@echo off
rem The Windows form of scripts/demo.
setlocal
cd /d "%~dp0.."
call scripts\setup.cmd
if errorlevel 1 exit /b 1
.venv\Scripts\python.exe scripts\demo.py
exit /b %errorlevel%
